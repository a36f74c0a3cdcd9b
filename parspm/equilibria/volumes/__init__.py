"""Models whose individuals fill a box of two or three states, solved for their density on a product of meshes."""
