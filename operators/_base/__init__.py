"""The classes that every sketch extends."""
