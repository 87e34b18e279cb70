from .controller import ZoneMPC

__all__ = ["ZoneMPC"]
