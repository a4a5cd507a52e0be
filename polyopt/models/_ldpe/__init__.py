"""The high-pressure tubular reactor for low-density polyethylene."""
