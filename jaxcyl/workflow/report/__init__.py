"""report.html and its figures. It is imported only when one is asked for, since Matplotlib takes time to load."""
