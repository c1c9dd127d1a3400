"""Reading and writing images, arrays, measurement files and networks."""
