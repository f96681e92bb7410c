"""What the figures of all models share. Only a report imports this, and so Matplotlib."""
