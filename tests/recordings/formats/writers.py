"""Small files in the formats that MNE and pyxdf read, laid out after those formats' own descriptions.

Each writer stores `EEG` under `NAMES` at `SFREQ`, and returns the names by which the recording must open.
"""

import struct
from datetime import datetime, timedelta

import numpy as np
from scipy.io import savemat

SFREQ = 250
NAMES = ["F3", "CZ", "O1", "O2"]
START = datetime(2021, 3, 4, 23, 59, 57)
EEG = np.cumsum(np.random.default_rng(0).integers(-40, 41, (8 * SFREQ, 4)), axis=0) % 997 / 10 - 50
"""`[n_samples, n_chans]` in µV, in steps of 0.1."""
HALF = len(EEG) // 2
COUNTS = np.rint(EEG * 10)


def text(path, *lines):
    path.write_text("\n".join(lines) + "\n", "utf-8")


def fif(folder, pause_s=0):
    import mne

    volts = np.insert(EEG, [HALF] * pause_s * SFREQ, 0, axis=0).T * 1e-6
    raw = mne.io.RawArray(volts, mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
    marks = [(5 + pause_s, 2, "seizure"), *[(4, pause_s, "BAD_ACQ_SKIP")] * bool(pause_s)]
    raw.set_annotations(mne.Annotations(*zip(*marks, strict=True)))
    raw.save(folder / "a_raw.fif.gz", verbose="error")
    return ["a_raw.fif.gz"]


def brainvision(folder, pause_s=0, unit="µV", markers=("Comment,seizure,1251,500,0",)):
    text(
        folder / "a.vhdr", "Brain Vision Data Exchange Header File Version 1.0", "[Common Infos]",
        "Codepage=UTF-8", "DataFile=a.eeg", "MarkerFile=a.vmrk", "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED", "NumberOfChannels=4", "SamplingInterval=4000", "[Binary Infos]",
        "BinaryFormat=INT_16", "[Channel Infos]", *(f"Ch{n}={c},,0.1,{unit}" for n, c in enumerate(NAMES, 1)),
        "[Comment]",
    )  # fmt: skip
    segments = {1: START} | ({HALF + 1: START + timedelta(seconds=4 + pause_s)} if pause_s else {})
    marks = [*(f"New Segment,,{at},1,0,{moment:%Y%m%d%H%M%S%f}" for at, moment in segments.items()), *markers]
    text(
        folder / "a.vmrk", "Brain Vision Data Exchange Marker File, Version 1.0", "[Common Infos]",
        "DataFile=a.eeg", "[Marker Infos]", *(f"Mk{n}={mark}" for n, mark in enumerate(marks, 1)),
    )  # fmt: skip
    COUNTS.astype("<i2").tofile(folder / "a.eeg")
    return ["a.vhdr", "a.eeg", "a.vmrk"]


def eeglab(folder, pause_s=0):
    events = [("boundary", HALF + 0.5, pause_s * SFREQ)] * bool(pause_s) + [("seizure", 1251, 500)]
    header = {
        "nbchan": 4, "trials": 1, "pnts": len(EEG), "srate": float(SFREQ), "xmin": 0.0, "data": "a.fdt",
        "chanlocs": np.array([(name,) for name in NAMES], [("labels", "O")]),
        "event": np.array([("rest", 2, 0), *events], [("type", "O"), ("latency", "O"), ("duration", "O")]),
    }  # fmt: skip
    savemat(folder / "a.set", {"EEG": header}, appendmat=False)
    EEG.astype("<f4").tofile(folder / "a.fdt")
    return ["a.set", "a.fdt"]


def persyst(folder, pause_s=0):
    """Its clock starts again at midnight, and MNE prints that it cannot read the date of birth."""
    text(
        folder / "a.lay", "[FileInfo]", "File=a.dat", "FileType=Interleaved", f"SamplingRate={SFREQ}",
        "HeaderLength=0", "Calibration=0.1", "WaveformCount=4", "DataType=0", "[Patient]", "Sex=X", "Hand=",
        "BirthDate=02-JAN-198", f"TestDate={START:%Y.%m.%d}", f"TestTime={START:%H:%M:%S}", "[ChannelMap]",
        *(f"{name}-Ref={n}" for n, name in enumerate(NAMES, 1)), "[SampleTimes]", "0=86397.000",
        f"{HALF}={1 + pause_s}.000", "[Comments]", "5.000,2.000,0,65536,seizure",
    )  # fmt: skip
    COUNTS.astype("<i2").tofile(folder / "a.dat")
    return ["a.lay", "a.dat"]


def nihon_kohden(folder, pause_s=0):
    version, content = b"EEG-1100A V01.00", bytearray(0x17FE)
    content[:16] = content[0x81:0x91] = version
    struct.pack_into("<BI", content, 0x91, 1, 0x400)
    content[0x400 + 17] = 2
    digital = np.rint(EEG * 65535 / 6399.902).astype(int) + 32768
    for number, block in enumerate((digital[:HALF], digital[HALF:])):
        struct.pack_into("<I", content, 0x400 + 18 + 20 * number, len(content))
        moment = START + timedelta(seconds=number * (4 + pause_s))
        header = bytearray(0x27)
        header[0], header[0x14:0x1A], header[0x26] = 1, bytes.fromhex(f"{moment:%y%m%d%H%M%S}"), 4
        struct.pack_into("<HI", header, 0x1A, 0xC000 | SFREQ, 40)
        electrodes = b"".join(bytes([code]).ljust(10, b"\0") for code in (2, 17, 8, 9))
        content += header + electrodes + np.c_[block, np.zeros(HALF)].astype("<u2").tobytes()
    (folder / "A.EEG").write_bytes(content)
    (folder / "A.PNT").write_bytes(version.ljust(0x40, b"\0") + f"{START:%Y%m%d%H%M%S}".encode())
    log = (version.ljust(0x91, b"\0") + struct.pack("<BI", 1, 0x400)).ljust(0x400, b"\0")
    entries = (b"sz start".ljust(20, b"\0") + b"000005", b"sz end".ljust(20, b"\0") + b"000007")
    log += b"\0" + version + b"\0\2\0" + b"".join(entry.ljust(45, b"\0") for entry in entries)
    (folder / "A.LOG").write_bytes(log)
    return ["A.EEG", "A.PNT", "A.LOG"]


def neuroscan(folder, width=2, n_samples=None):
    samples, header = COUNTS.astype(f"<i{width}").tobytes(), bytearray(900 + 75 * 4)
    header[:11], header[225:233], header[235:243] = b"Version 3.0", b"03/04/21", b"10:00:00"
    struct.pack_into("<H4xH", header, 370, 4, SFREQ)
    struct.pack_into("<i", header, 864, len(EEG) if n_samples is None else n_samples)
    struct.pack_into("<i4xi", header, 886, len(header) + len(samples), 1)
    for n, name in enumerate(NAMES):
        struct.pack_into("<10s9x2f32xf8xf", header, 900 + 75 * n, name.encode(), n % 2, n // 2, 20.48, 1)
    (folder / "a.cnt").write_bytes(header + samples + struct.pack("<Bii", 2, 0, 0))
    return ["a.cnt"]


def gdf(folder):
    """Version 1.25, with records of a second."""
    fixed = b"GDF 1.25" + b" " * 160 + f"{START:%Y%m%d%H%M%S}00".encode()
    fixed += struct.pack("<q44xq3I", 256 * 5, 8, 1, 1, 4)
    labels = b"".join(name.encode().ljust(16) for name in NAMES) + b" " * 320 + b"uV      " * 4
    ranges = struct.pack("<8d8q", *[-3200] * 4, *[3200] * 4, *[-32000] * 4, *[32000] * 4)
    sizes = b" " * 320 + struct.pack("<8i", *[SFREQ] * 4, *[3] * 4) + bytes(128)
    records = COUNTS.reshape(8, SFREQ, 4).transpose(0, 2, 1).astype("<i2").tobytes()
    (folder / "a.gdf").write_bytes(fixed + labels + ranges + sizes + records + bytes(8))
    return ["a.gdf"]


def egi(folder, pause_s=0):
    (folder / "a.mff").mkdir()
    times = ((0, 4), (4 + pause_s, 8 + pause_s))
    epochs = "".join(
        f"<epoch><beginTime>{a}000000</beginTime><endTime>{b}000000</endTime>"
        f"<firstBlock>{n}</firstBlock><lastBlock>{n}</lastBlock></epoch>"
        for n, (a, b) in enumerate(times, 1)
    )
    sensors = "".join(f"<sensor><number>{n}</number><type>0</type></sensor>" for n in range(1, 5))
    recorded = f"<mffVersion>3</mffVersion><recordTime>{START.isoformat()}.000000+00:00</recordTime>"
    kind = "<generalInformation><fileDataType><EEG/></fileDataType></generalInformation>"
    for name, root, space, body in (
        ("info", "fileInfo", "info", recorded),
        ("info1", "dataInfo", "info_n", kind),
        ("epochs", "epochs", "epochs", epochs),
        ("sensorLayout", "sensorLayout", "sensorLayout", f"<name>Net</name><sensors>{sensors}</sensors>"),
    ):
        text(folder / f"a.mff/{name}.xml", f'<{root} xmlns="http://www.egi.com/{space}_mff">{body}</{root}>')
    row = 4 * HALF
    header = struct.pack("<13i", 1, 52, 4 * row, 4, *range(0, 4 * row, row), *[SFREQ << 8 | 32] * 4, 0)
    blocks = (header + half.T.astype("<f4").tobytes() for half in (EEG[:HALF], EEG[HALF:]))
    (folder / "a.mff/signal1.bin").write_bytes(b"".join(blocks))
    return ["a.mff", "a.mff/signal1.bin", "a.mff/info.xml"]


def curry(folder, version=8):
    def listed(name, lines):
        return [f"{name} START", f"{name} END", f"{name} START_LIST", *lines, f"{name} END_LIST"]

    clock = dict(zip(["Year", "Month", "Day", "Hour", "Min", "Sec"], START.timetuple(), strict=False))
    settings = {
        "FileVersion": f"{version}04", "NumSamples": len(EEG), "NumChannels": 4, "NumTrials": 1,
        "SampleFreqHz": SFREQ, "SampleTimeUsec": 4000, "DataByteOrder": "INTEL", "AmplifierInfo": "",
        **{f"Start{name}": value for name, value in clock.items()}, "StartMillisec": 0,
    }  # fmt: skip
    header = [
        *(f"{key} = {value}" for key, value in settings.items()),
        "DEVICE_PARAMETERS START", "DataUnit = uV", "NumChanThisGroup = 4", "DEVICE_PARAMETERS END",
        *listed("IMPEDANCE_VALUES", ["5 5 5 5"]), *listed("EPOCH_INFORMATION", []),
    ]  # fmt: skip
    labels = [
        "",
        *listed("LABELS", NAMES),
        *listed("SENSORS", ["50 -50 60", "0 0 90", "30 80 9", "-30 80 9"]),
    ]
    if version == 8:
        text(folder / "a.cdt.dpa", *header, *labels)
    else:
        text(folder / "a.dap", *header)
        text(folder / "a.rs3", *labels)
    EEG.astype("<f4").tofile(folder / ("a.cdt" if version == 8 else "a.dat"))
    return ["a.cdt", "a.cdt.dpa"] if version == 8 else ["a.dap", "a.dat", "a.rs3"]


def curry_7(folder):
    return curry(folder, 7)


def nedf(folder):
    montage = "".join(f"<Channel{n}>{name}</Channel{n}>" for n, name in enumerate(NAMES, 1))
    header = (
        "<nedf><NEDFversion>1.4</NEDFversion><EEGSettings><TotalNumberOfChannels>4</TotalNumberOfChannels>"
        f"<EEGSamplingRate>{SFREQ}</EEGSamplingRate><NumberOfRecordsOfEEG>{len(EEG)}</NumberOfRecordsOfEEG>"
        f"<EEGMontage>{montage}</EEGMontage></EEGSettings>"
        "<NumberOfChannelsOfAccelerometer>3</NumberOfChannelsOfAccelerometer></nedf>"
    )
    counts = np.rint(EEG * 1e-6 * 6 * 8388607 / 2.4).astype(">i4").view("u1").reshape(-1, 4, 4)[..., 1:]
    rows = np.c_[counts.reshape(-1, 12), np.zeros((len(EEG), 4), "u1")]
    rows = np.c_[np.zeros((len(EEG) // 5, 6), "u1"), rows.reshape(-1, 5 * 16)]
    (folder / "a.nedf").write_bytes(header.encode().ljust(10240, b"\0") + rows.tobytes())
    return ["a.nedf"]


def xdf(folder, pause_s=0, second_headset=False, unit="microvolts", marker_shift_s=0):
    def chunk(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    def stream(number, name, kind, rate, form, n_chans, rows, described=""):
        facts = {"name": name, "type": kind, "channel_count": n_chans, "nominal_srate": rate}
        facts |= {"channel_format": form, "desc": described}
        header = "<info>" + "".join(f"<{key}>{value}</{key}>" for key, value in facts.items()) + "</info>"
        parts = {2: header.encode(), 3: struct.pack("<BI", 4, len(rows)) + b"".join(rows), 4: bytes(16)}
        if marker_shift_s and kind == "Markers":
            del parts[4]
        return b"".join(chunk(tag, struct.pack("<I", number) + body) for tag, body in parts.items())

    stamps = 500 + np.arange(len(EEG)) / SFREQ + pause_s * (np.arange(len(EEG)) >= HALF)
    rows = [struct.pack("<Bd4h", 8, at, *row) for at, row in zip(stamps, COUNTS.astype(int), strict=True)]
    facts = f"<unit>{unit}</unit><scaling_factor>0.1</scaling_factor>"
    described = "<channels>" + "".join(f"<channel><label>{n}</label>{facts}</channel>" for n in NAMES)
    eeg = ("EEG", SFREQ, "int16", 4, rows, described + "</channels>")
    marks = ((505 + pause_s, b"seizure start"), (507 + pause_s, b"seizure end"))
    markers = [struct.pack("<BdBB", 8, at + marker_shift_s, 1, len(mark)) + mark for at, mark in marks]
    (folder / "a.xdf").write_bytes(
        b"XDF:"
        + chunk(1, b"<info><version>1.0</version></info>")
        + stream(1, "Motion", "ACC", SFREQ, "int16", 4, rows)
        + stream(2, "Amp", *eeg)
        + stream(3, "Notes", "Markers", 0, "string", 1, markers)
        + stream(4, "Other", *eeg[:4], rows[:HALF], eeg[-1]) * second_headset
    )
    return ["a.xdf"]
