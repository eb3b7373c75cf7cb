"""Fill missing cells from the model and from the rows on both sides."""
