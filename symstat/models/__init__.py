"""What can explain an image. docs/method.md has the one equation, and docs/architecture.md the order of the
packages."""
