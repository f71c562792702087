"""The reference call controller. docs/reference-controller.md says how its parts fit together."""
