"""What a camera does to pixels: blur, coarser pixels and holes."""
