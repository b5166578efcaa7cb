"""Static output feedback and PI tuning: alternating LMIs, then a gradient search."""
