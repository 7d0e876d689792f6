"""The likelihood and its optimisers, on bare arrays. All compiled code is here."""
