"""The feedback gains with which polls correct flows: their design, storage and route."""
