"""Small files of our own, by name. The first file of each set is the one to read."""

FLOW = {"net": "3\n3\n2\n1 2 1.5 4\n2 3 1 -1\n1 3 7 10\n1 3 6\n2 3 1\n"}

TNTP = {
    "town_net.tntp": (
        "<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 3\n<FIRST THRU NODE> 3\n<NUMBER OF LINKS> 3\n"
        "<END OF METADATA>\n\n~ tail head capacity length time b power speed toll type ;\n"
        "\t1\t2\t10\t4\t2.5\t0.15\t4\t0\t50\t1\t;\n"
        "\t1\t3\t20\t1\t1\t0.15\t4\t0\t0\t1\t;\n"
        "\t3\t2\t30\t2\t1\t0\t0\t0\t0\t1;\n"
    ),
    "town_trips.tntp": (
        "<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 32.5\n<END OF METADATA>\n\n"
        "Origin 2\n\nOrigin 1\n 1 : 2.0; 2 : 30.5;\n"
    ),
    "town_node.tntp": "Node X Y ;\n1 0 0 ;\n2 2 0 ;\n3 1 1.5 ;\n",
}

MNETGEN = {
    "m.nod": "2\n3\n3\n1\n",
    "m.arc": "1 1 2 -1 1 -1 1\n2 2 3 -1 1 -1 0\n3 1 3 1 5 -1 0\n3 1 3 2 9 2 0\n",
    "m.sup": "1 1 4\n3 1 -4\n1 2 3\n3 2 -3\n",
    "m.mut": "1 5\n",
}

TABLE = {
    "t.csv": (
        "region,trade,value,protection\n"
        "Süd,a,1200.5,-4\nSüd,b,20,0\nSüd,total,1220.5,0\n"
        "=1+1,a,30,0\n=1+1,b,0,0\n=1+1,total,30,2\n"
        "total,a,1230.5,0\ntotal,b,20,0\ntotal,total,1250.5,0\n"
    )
}

SAMPLES = {"flow": FLOW, "tntp": TNTP, "mnetgen": MNETGEN, "table": TABLE}


def write(folder, files, encode=str.encode, suffix=""):
    """Write a set of files, and return the path of the first."""
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / (name + suffix)).write_bytes(encode(text))
    return folder / (next(iter(files)) + suffix)


def edited(files, old, new):
    """The set with `old` replaced in the one file that holds it."""
    assert sum(old in text for text in files.values()) == 1
    return {name: text.replace(old, new) for name, text in files.items()}
