"""The live page, which Bokeh serves from a process of its own."""
