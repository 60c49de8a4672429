"""The engine that estimates parameters, giving each unit of the data its own nodes."""
