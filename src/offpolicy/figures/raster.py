"""Makes a figure's PNG from its PDF, which is several times quicker than to draw it again."""

from pathlib import Path

from PIL.PngImagePlugin import PngInfo
from pypdfium2 import PdfDocument

_POINTS_PER_INCH = 72


def write_png(pdf: bytes, file: Path, dpi: float, caption: str) -> None:
    """Writes the PDF's one page as a PNG, which carries the caption."""
    document = PdfDocument(pdf)
    try:
        image = document[0].render(scale=dpi / _POINTS_PER_INCH).to_pil()
        notes = PngInfo()
        notes.add_text("Description", caption)
        image.save(file, pnginfo=notes, dpi=(dpi, dpi), compress_level=2)
    finally:
        document.close()
