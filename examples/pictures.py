"""A population moves from one picture to another."""

from matplotlib.figure import Figure
from PIL import Image, ImageDraw

import mfot_lightning as mfot

star, face = Image.new("L", (128, 128)), Image.new("L", (128, 128))
corners = [(64, 4), (79, 48), (125, 48), (88, 76), (102, 120), (64, 93)]
ImageDraw.Draw(star).polygon(corners + [(128 - x, y) for x, y in corners[::-1]], fill="white")
pen = ImageDraw.Draw(face)
pen.ellipse((24, 16, 52, 52), fill="white")
pen.ellipse((76, 16, 104, 52), fill="white")
pen.arc((8, 8, 120, 120), start=10, end=170, fill="white", width=20)
star.save("star.png")
face.save("face.png")

problem = mfot.Problem(
    initial=mfot.ImageDensity("star.png"),
    target=mfot.ImageDensity("face.png"),
    dynamics=mfot.LinearDynamics(sigma=0.02),
)
solution = mfot.solve(problem, "bridge")
print(solution.report())

paths = solution.simulate(n=6000, steps=100)
figure = Figure(figsize=(10, 2.5), layout="constrained")
for ax, step in zip(figure.subplots(1, 5), range(0, 101, 25), strict=True):
    ax.scatter(*paths.positions[step].T, c=paths.positions[0, :, 0], s=2, linewidths=0)
    ax.set(title=f"t = {paths.times[step]:g}", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    ax.set_axis_off()
figure.savefig("pictures.png")
