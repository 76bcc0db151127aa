"""What the user states: grids, controls and problems. No matrices."""
