"""The bundled bench files."""
