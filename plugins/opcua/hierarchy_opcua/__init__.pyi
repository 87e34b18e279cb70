from .plant import OpcUaPlant

__all__ = ["OpcUaPlant"]
