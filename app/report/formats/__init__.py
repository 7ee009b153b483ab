"""A document as Word, LaTeX or Markdown. HTML is in `page`, with the short forms for notebooks."""
