"""The operators' pages: plain ES modules under static/, which call only the public API."""
