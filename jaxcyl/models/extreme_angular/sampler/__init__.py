"""The sampler: one gradient move of all that is continuous and coupled, and cheap moves of what remains."""
