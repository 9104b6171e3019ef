from .geometry import ArrayGeometry as ArrayGeometry
