"""Response-adaptive allocation with immediate responses (Cerutti 1998)."""
