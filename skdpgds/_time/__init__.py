"""Time: any spelling becomes instants, which have a step, a timeline and phases."""
