"""The three ways to arrange the feedback, the grant and the data in a frame."""
