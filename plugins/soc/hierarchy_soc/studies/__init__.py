"""The case studies. They need the distribution hierarchy-plants."""
