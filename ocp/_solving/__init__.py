"""The verbs: each runs ctopt on meshes that it refines."""
