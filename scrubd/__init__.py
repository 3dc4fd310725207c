"""scrubd finds unreadable disk sectors before their owner needs them. It only reads."""

__version__ = "0.1.0"

__all__ = ["__version__"]
