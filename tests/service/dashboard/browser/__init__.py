"""A package, so that its tests can share a fixture of package scope."""
