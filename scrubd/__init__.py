"""scrubd finds unreadable disk sectors before their owner needs them. It only reads."""

__version__ = "0.2.0"

__all__ = ["__version__"]
