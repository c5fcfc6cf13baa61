"""Every option, declared once as a field of a frozen group. Imports no NumPy."""
