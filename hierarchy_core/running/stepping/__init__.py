"""One sample of a stack: its started layers, and the rules that keep their moves safe."""
