"""One-call workflows (build, solve, verify, label), and iterations over models."""
