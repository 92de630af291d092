"""Two-stage tests for delayed responses (Choi)."""
