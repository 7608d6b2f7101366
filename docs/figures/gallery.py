"""Run four cases, and put their fields side by side for the README."""

import io
import tempfile
from pathlib import Path

from PIL import Image

import firedrake_lps as lps

WIDTH = 1500
SQUARES = (
    (lps.Cavity.resolved(), "velocity", "The driven cavity at Re = 10,000"),
    (lps.HeatedCavity(steady=True), "temperature", "Natural convection at Ra = 1,000,000"),
    (lps.TaylorGreen.resolved(nodes=64, symmetric=True, t_end=9), "velocity", "A slice of the Taylor-Green vortex"),
)
WAKE = lps.Cylinder(adapt=True, t_end=3), "velocity", "A wake, on a mesh that adapts"


def panel(case, field, title, width):
    with tempfile.TemporaryDirectory() as folder:
        case.run(folder, fields_every=0, progress=False)
        figure = lps.plot(lps.open_run(folder).field(field), mesh=getattr(case, "adapt", False))
    figure.axes[0].set_title(title, fontsize=11 if width == WIDTH else 15)
    figure.savefig(stream := io.BytesIO(), dpi=160, bbox_inches="tight")
    image = Image.open(stream).convert("RGB")
    return image.resize((width, image.height * width // image.width), Image.LANCZOS)


squares = [panel(*entry, WIDTH // len(SQUARES)) for entry in SQUARES]
wake, height = panel(*WAKE, WIDTH), max(square.height for square in squares)
gallery = Image.new("RGB", (WIDTH, height + wake.height), "white")
for place, square in enumerate(squares):
    gallery.paste(square, (place * square.width, 0))
gallery.paste(wake, (0, height))
gallery.save(Path(__file__).with_name("gallery.jpg"), quality=88)
