"""A Netlib program whose optimal solution breaks under errors of 0.1%, and its robust twin."""

import torch_oco as oco
from scripts.gallery.picture import arguments, save


def main():
    given = arguments(__doc__, "pilot4.mps from the Netlib collection, gzipped or not")
    program = oco.read_mps(next(given.folder.glob("pilot4.mps*")))
    found = oco.robust_lp(program, error=0.001)
    print(found.result, f"nominal value {found.nominal.value:.9g}", sep="\n")
    print("most at risk:", found.rows_at_risk()[:3], "of", len(found.rows_at_risk()))
    save(found.plot(), given.into / "netlib.png")


if __name__ == "__main__":
    main()
