"""The fluid model, and the policy that follows it."""
