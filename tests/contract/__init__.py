"""What every model must do. A new model joins by a line in `models.py`."""
