"""What the user states, checked and compiled. Nothing here knows of meshes."""
