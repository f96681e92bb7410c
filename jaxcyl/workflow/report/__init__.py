"""report.html and its figures. What draws is imported only when asked for, since Matplotlib takes time to load."""
