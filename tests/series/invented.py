"""Invented files in the layouts of meters, markets and charging networks.

Every file of power holds the same day: 13 June 2024 in Amsterdam, with power that falls by 1 kW in
each interval and is 1 kW in the last.
"""

import io
import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl

ZONE = ZoneInfo("Europe/Amsterdam")
MIDNIGHT = datetime(2024, 6, 13, tzinfo=ZONE)


def lines(header, row, minutes=15):
    """`row` gets the interval's start, its end and its power in kW."""
    step, count = timedelta(minutes=minutes), 1440 // minutes
    rows = (row(MIDNIGHT + n * step, MIDNIGHT + (n + 1) * step, count - n) for n in range(count))
    return header + "\n" + "\n".join(rows) + "\n"


def comma(value):
    return f"{value:.2f}".replace(".", ",")


def across(cell, minutes=15, separator=";"):
    return lines("", cell, minutes).strip().replace("\n", separator)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


QUARTERS = [(MIDNIGHT.replace(tzinfo=None) + timedelta(minutes=15 * n), 96 - n) for n in range(96)]


def green_button(*readings):
    """Each reading is the content of its ReadingType, and its values for quarter-hours."""
    entries = []
    for n, (reading_type, values) in enumerate(readings):
        own = f"/UsagePoint/1/MeterReading/{n}"
        block = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>900</e:duration>"
            f"<e:start>{MIDNIGHT.timestamp() + 900 * k:.0f}</e:start></e:timePeriod>"
            f"<e:value>{value}</e:value></e:IntervalReading>"
            for k, value in enumerate(values)
        )
        fields = "".join(f"<e:{key}>{value}</e:{key}>" for key, value in reading_type.items())
        entries += [
            f'<link rel="up" href="{own}/IntervalBlock"/><content><e:IntervalBlock>{block}</e:IntervalBlock>',
            f'<link rel="self" href="{own}"/><link rel="related" href="{own}/IntervalBlock"/>'
            f'<link rel="related" href="/ReadingType/{n}"/><content><e:MeterReading/>',
            f'<link rel="self" href="/ReadingType/{n}"/><content><e:ReadingType>{fields}</e:ReadingType>',
        ]
    body = "".join(f"<entry>{entry}</content></entry>" for entry in entries)
    return f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{body}</feed>'


def nem12_channel(suffix, unit, value, quality="A"):
    return f"200,NMI1,E1E2B1,1,{suffix},N1,M1,{unit},30,\n300,20240613,{f'{value},' * 48}{quality},,,,\n"


NEM12 = (
    "100,NEM12,202406150300,A,B\n"
    + nem12_channel("B1", "kWh", 9)
    + nem12_channel("E1", "kWh", 1.5, "V")
    + "400,1,2,N,,\n400,3,48,A,,\n"
    + nem12_channel("Q1", "kVArh", 7)
    + "900\n"
)
PVGIS = "Latitude (decimal degrees):\t52.0\n\ntime,P,G(i),H_sun,T2m,WS10m,Int\n" + "".join(
    f"20200613:{hour:02}11,{1000 * hour}.0,5.0,3.0,16.0,1.5,0.0\n" for hour in range(24)
)
PVWATTS = (
    '"PVWatts Hourly"\n"DC System Size (kW)","4"\n\n'
    '"Month","Day","Hour","Wind Speed (m/s)","DC Array Output (W)","AC System Output (W)"\n'
    + "".join(f'"7","1","{hour}","2","9","{1000 * hour}"\n' for hour in range(24))
    + '"Totals","","","48","216","276000"\n'
)

LOAD = {
    "ends, by the whole day": lines(
        "Zeitstempel;kWh", lambda s, e, kw: f"{e:%d.%m.%Y %H:%M};{comma(kw / 4)}"
    ),
    "ends, in UTC": lines("time,kW", lambda s, e, kw: f"{e.astimezone(UTC).isoformat()},{kw}"),
    "ends, by the name": lines("Eindtijd;Verbruik (Wh)", lambda s, e, kw: f"{e:%d-%m-%Y %H:%M};{250 * kw}"),
    "ends, with 00:00 on the same date": lines(
        "Data;Hora;Consumo registado (kW)", lambda s, e, kw: f"{s:%Y/%m/%d};{e:%H:%M};{kw}"
    ),
    "a unit split at its capital": lines("start,energy_k_wh", lambda s, e, kw: f"{s.isoformat()},{kw / 4}"),
    "details as wide as the data": lines(
        "Meter;Exported\n17;14/06/2024\nStart;kW", lambda s, e, kw: f"{s.isoformat()};{kw}"
    ),
    "a day number beside a clock": lines("Date;Time;kW", lambda s, e, kw: f"45456;{s:%H:%M};{kw}"),
    "unit in a title": lines(
        "Lastgang in kWh\nAnschlussleistung (kW);100\nVertrag über 80 kW\nBeginn;Wert",
        lambda s, e, kw: f"{s:%d.%m.%Y %H:%M};{comma(kw / 4)}",
    ),
    "unit beside its label": lines("Unit:,W\n\nstart,value", lambda s, e, kw: f"{s.isoformat()},{kw}000"),
    "unit under its label, with ends": lines(
        "PRM;Unite;Pas\n1;W;\nHorodate;Valeur", lambda s, e, kw: f"{e.isoformat()};{kw}000", 30
    ),
    "unit and length in columns": lines(
        "Mittauspisteen tunnus;Resoluutio;Yksikkötyyppi;Alkuaika;Määrä",
        lambda s, e, kw: f"643000000000000001;PT15M;kWh;{s.isoformat()};{comma(kw / 4)}",
    ),
    "the export's own span in each row": lines(
        "Date de début;Date de fin;Unité;Horodate;Valeur",
        lambda s, e, kw: f"2024-06-13 00:00;2024-06-14 00:00;W;{e:%Y-%m-%d %H:%M};{kw}000",
    ),
    "OBIS codes as columns": lines(
        "von;1-1:1.29.0;1-1:2.29.0;1-1:5.29.0", lambda s, e, kw: f"{s.isoformat()};{comma(kw / 4)};1;2"
    ),
    "OBIS codes in rows": lines(
        "von;OBIS;Wert", lambda s, e, kw: f"{s.isoformat()};1-1:1.5.0;{kw}\n{s.isoformat()};1-1:2.5.0;3"
    ),
    "meter readings": lines(
        f"Ablesezeitpunkt;Zählerstand 1.8.0\n{MIDNIGHT.isoformat()};500",
        lambda s, e, kw: f"{e.isoformat()};{comma(500 + sum(range(kw, 97)) / 4)}",
    ),
    "tariffs as columns": lines(
        "Start;Bezug HT (kWh);Bezug NT (kWh);Einspeisung (kWh)",
        lambda s, e, kw: f"{s.isoformat()};" + (f"{kw / 4};;1" if 7 <= s.hour < 22 else f";{kw / 4};1"),
    ),
    "tariffs beside their total": lines(
        "Start,Import T1 kW,Import T2 kW,Import total kW", lambda s, e, kw: f"{s.isoformat()},1,{kw - 1},{kw}"
    ),
    "phases": lines("Start,L1 (kW),L2 (kW),L3 (kW)", lambda s, e, kw: f"{s.isoformat()},1,{kw - 2},1"),
    "tariffs in rows": lines(
        "From,Register,Volume,UOM",
        lambda s, e, kw: "\n".join(
            f"{s.isoformat()},{row}"
            for row in ("Import peak,1,kW", f"Import off-peak,{kw - 1},kW", "Export,5,kW", "Reactive,2,kvar")
        ),
    ),
    "ids among the numbers": lines(
        "Kundennummer,Anlage,Start,Messung,Einheit", lambda s, e, kw: f"17,87650001,{s.isoformat()},{kw},KW"
    ),
    "one name for hours and quarters": lines(
        "Start,Usage,Units,Interval,Usage,Units,Interval",
        lambda s, e, kw: f"{s.isoformat()},{'-,-,-' if s.minute else '7,Wh,60min'},{kw / 4},kWh,15min",
    ),
    "a row for the day, with spans": (
        f"Giorno;Unità;{across(lambda s, e, kw: f'{s:%H:%M}-{e:%H:%M}')}\n"
        f"13/06/2024;kW;{across(lambda s, e, kw: str(kw))}\n"
    ),
    "a row for the day, with ends and a total": (
        f"Half-hourly kWh\nMPAN,Date,{across(lambda s, e, kw: f'{e:%H:%M}', 30, ',')},Total\n"
        f"1200000000001,13/06/2024,{across(lambda s, e, kw: str(kw / 2), 30, ',')},588\n"
    ),
    "a row for the day, with hours": (
        f"Usage (kWh)\nDate;{across(lambda s, e, kw: str(s.hour + 1), 60)};25\n"
        f"20240613;{across(lambda s, e, kw: str(kw), 60)};\n"
    ),
    "hours from 0": lines("Date,StartHour,kWh", lambda s, e, kw: f"{s:%m/%d/%Y},{s.hour},{kw}", 60),
    "hours from 1": lines(
        "CUPS;Fecha;Hora;AE_kWh", lambda s, e, kw: f"ES1;{s:%d/%m/%Y};{s.hour + 1};{kw}", 60
    ),
    "periods": lines(
        "Settlement Date,Settlement Period,kW", lambda s, e, kw: f"{s:%F}T00:00:00,{49 - kw},{kw}", 30
    ),
    "hours and quarters": lines(
        "Date,Hour Ending,Interval,kW", lambda s, e, kw: f"{s:%F},{s.hour + 1},{s.minute // 15 + 1},{kw}"
    ),
    "a column for each part of the time": lines(
        "Year,Month,Day,Hour,Minute,Load (kW)", lambda s, e, kw: f"2024,6,13,{s.hour},{s.minute},{kw}"
    ),
    "nested JSON": json.dumps(
        {
            "details": {
                "unit": "Wh",
                "meters": [
                    {"type": name, "values": [{"date": str(at), "value": wh * kw} for at, kw in QUARTERS]}
                    for name, wh in [("Production", 7), ("Consumption", 250)]
                ],
            }
        }
    ),
    "Green Button": green_button(
        ({"uom": 169, "commodity": 7}, [3] * 96),
        ({"uom": 72, "flowDirection": 19}, [5] * 96),
        ({"uom": 72, "flowDirection": 1, "powerOfTenMultiplier": 1}, range(2400, 0, -25)),
    ),
    "workbook": workbook(
        Notes=[["Exported for you"]],
        Data=[["Load"], [], ["Date", "Time", "kW"], *([at.date(), at.time(), kw] for at, kw in QUARTERS)],
    ),
}

# Each holds two cars at two outlets: on 13 June 2024 from 08:00 until 12:30 with 10.5 kWh, and then another.
SESSIONS = {
    "German": "Ladestation;Anschluss;Ladebeginn;Ladeende;Geladene Energie (kWh)\n"
    "A;1;13.06.2024 08:00;13.06.2024 12:30;10,5\nA;2;13.06.2024 09:00;13.06.2024 13:00;4",
    "Dutch": "Laadpaal;Connector;Startdatum;Starttijd;Einddatum;Eindtijd;Verbruik (kWh)\n"
    "A;1;13-06-2024;08:00;13-06-2024;12:30;10,5\nA;2;13-06-2024;09:00;13-06-2024;13:00;4",
    "French, with JavaScript's times": "Borne;Date de début;Date de fin;Énergie délivrée (Wh)\n"
    "A;Thu Jun 13 2024 08:00:00 GMT+0200 (heure d’été d’Europe centrale);"
    "Thu Jun 13 2024 12:30:00 GMT+0200 (CEST);10500\nB;2024-06-13 09:00;2024-06-13 13:00;4000",
    "Spanish": "Cargador;Fecha de inicio;Fecha de fin;Energía (kWh)\n"
    "A;13/06/2024 08:00;13/06/2024 12:30;10,5\nB;13/06/2024 09:00;13/06/2024 13:00;4",
    "Italian": "Colonnina;Presa;Data inizio;Ora inizio;Data fine;Ora fine;Energia erogata;Unità\n"
    "A;1;13/06/2024;08:00;13/06/2024;12:30;10500;Wh\nA;2;13/06/2024;09:00;13/06/2024;13:00;4000;Wh",
    "dates with 00:00:00": "CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh\n"
    "7,1,2024-06-13T00:00:00,08:00,2024-06-13T00:00:00,12:30,10.5\n"
    "8,1,2024-06-13T00:00:00,09:00,2024-06-13T00:00:00,13:00,4",
    "zones in columns, and few EVSE ids": "Station Name,EVSE ID,Port Number,Start,Start Time Zone,End,"
    "End Time Zone,kWh\nA,,1,6/12/2024 23:00,PDT,6/13/2024 3:30,PDT,10.5\nB,9,1,6/13/2024 1:00,PDT,"
    "6/13/2024 4:00,PDT,4",
    "chargers numbered at each station": "Station,EVSE,Created,Finished,Energy (kWh)\n"
    "A,1,2024-06-13 08:00,2024-06-13 12:30,10.5\nB,1,2024-06-13 09:00,2024-06-13 13:00,4",
    "one date, and a night": "Charger,Date,Start,End,kWh\nA,2024-06-13,08:00,12:30,10.5\n"
    "B,2024-06-13,22:00,06:00,4",
    "a duration and meter readings": "chargeBoxId,connectorId,startTimestamp,Duration (min),meterStart (Wh),"
    "meterStop (Wh)\nA,1,2024-06-13T06:00Z,270,1000,11500\nA,2,2024-06-13T07:00Z,60,0,4000",
    "JSON with meter values inside": json.dumps(
        [
            {
                "evse_id": name,
                "start_date_time": start,
                "end_date_time": "2024-06-13T10:30:00Z",
                "total_energy": kwh,
                "charging_periods": [{"start_date_time": start, "volume": 1}] * 3,
            }
            for name, start, kwh in [("A", "2024-06-13T06:00:00Z", 10.5), ("B", "2024-06-13T07:00:00Z", 4)]
        ]
    ),
    "workbook": workbook(
        Sessions=[
            ["Charger", "Start", "Duration", "Energy (kWh)"],
            ["A", QUARTERS[32][0], timedelta(hours=4.5), 10.5],
            ["B", QUARTERS[36][0], timedelta(hours=30), 4],
        ]
    ),
}
