"""These classes hold a split of labelled images, and read it in batches."""
