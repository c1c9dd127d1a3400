from .kspace.slices import Sample as Sample, read_kspace as read_kspace
from .reports import write_table as write_table
from .scans.slices import read_projections as read_projections
from .tensors import read_image as read_image, write_image as write_image
