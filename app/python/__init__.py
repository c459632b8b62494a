"""What `import credence` offers: fits from paths and data frames, which read well at a prompt."""
