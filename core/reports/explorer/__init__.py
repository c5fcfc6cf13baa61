"""What the page's script is given to draw. The script itself is in `render/`."""
