"""The public panels: what each holds, whose it is, and where its file lies."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ifepanel.datasets import _preparation as preparation


class Download(NamedTuple):
    """A file at a fixed commit of a GitHub repository."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


class Dataset(NamedTuple):
    """``prepared`` names a CSV file that can stand in for the prepared ``download``."""

    description: str
    credit: str
    levels: tuple[str, str]
    n_rows: int
    prepared: str
    download: Download
    prepare: Callable[[Path], pd.DataFrame]


DATASETS = {
    "divorce": Dataset(
        "Divorces per 1,000 people in 48 US states, 1956-88. div_rate has 12 gaps, "
        "which div_rate_rev01 and div_rate_rev02 fill. unilateral is 1 once one spouse "
        "can end a marriage, from the year lfdivlaw (2000 means never); dyn_uni2 to "
        "dyn_uni9 mark its years 1-2, 3-4, ..., 15 and later. stpop is the population.",
        "Wolfers (2006) and Kim and Oka (2014), from the R package PanelIFE.",
        ("st", "year"),
        1584,
        "divorce.csv",
        Download(
            "chenweihsiang/PanelIFE",
            "f6a8d4ee2aee7b3795f5b144cf7f1b2ceef01fca",
            "data/empirical_data.rda",
            "bd45d06dd6a44f29a49fee3cf3e7175d699967fdacd888f3d58a3263275fa1e7",
        ),
        preparation.divorce,
    ),
    "mortality": Dataset(
        "Log mortality under age five in 59 Massachusetts towns, 1880-1920, with their "
        "coordinates. water and sewerage mark the two public works, and itx both. Four "
        "rows are imputed, and Westwood is left out, as in Gong and Kim (2024).",
        "Alsan and Goldin (2019), from the replication files of ate_pct.",
        ("municipality", "year"),
        2419,
        "mortality.csv",
        Download(
            "zengying17/ate_pct-replication",
            "443a3976c6bbe06277d2986d3a2f485391cab6d6",
            "watersheds_dataset.dta",
            "35e1f0eebb13ad7b3224712fcb8ad31ddc69dbf2c396ea196585cc7cc6b0d676",
        ),
        preparation.mortality,
    ),
    "cigar": Dataset(
        "Cigarette demand in 46 US states, 1963-92 (year is 63 to 92): sales in packs "
        "a head, price, income a head (ndi), the price index (cpi), and the lowest "
        "price in a neighbouring state (pimin).",
        "Baltagi and Levin, from the R package plm.",
        ("state", "year"),
        1380,
        "cigar.csv",
        Download(
            "cran/plm",
            "59318399c6eb7bcaeb1d0560f1ce08882f0f55c1",
            "data/Cigar.rda",
            "4150d21012762a8b0b366f9152bcfc26aa63dc75849c60ba0b59b5b36e8beac1",
        ),
        preparation.cigar,
    ),
    "psid": Dataset(
        "Labour-force participation (LFP) of 1,461 married women over nine years, with "
        "their children aged 0-2, 3-5 and 6-17 (KID1 to KID3), and their husband's "
        "income (INCH).",
        "The Panel Study of Income Dynamics and Fernandez-Val (2009), from the R "
        "package bife.",
        ("ID", "TIME"),
        13149,
        "psid.csv",
        Download(
            "cran/bife",
            "4945f83a07e9bf196c178b010791c77443195f35",
            "data/psid.rda",
            "606ae91b04bbbec616d56ee809c83e556bed2c908c849fd31a41eac888658c14",
        ),
        preparation.psid,
    ),
    "house_prices": Dataset(
        "Real house prices, real income a head, population and the real interest rate "
        "in 49 US states, 1975-2003.",
        "Holly, Pesaran and Yamagata (2010), from the R package pder.",
        ("state", "year"),
        1421,
        "house_prices_us.csv",
        Download(
            "cran/pder",
            "498bba1227ac15add830996f5cf80498b63a052d",
            "data/HousePricesUS.rda",
            "dddcadbc1e5c165ebe87656d81ff082f04db15607b95bd1c7b92e9f955847dd5",
        ),
        preparation.house_prices,
    ),
    "patents": Dataset(
        "Patents and spending on research (rd) of 346 US firms, 1970-79.",
        "Hall, Griliches and Hausman (1986), from the R package pglm.",
        ("cusip", "year"),
        3460,
        "patents.csv",
        Download(
            "cran/pglm",
            "a90b0cc43d78102e9180d1ad64c090a9c095685a",
            "data/PatentsRDUS.rda",
            "544cb2daac98ec15ae686b00d053722e7977f60c71c75eb5fa6d3ddbdf4c6abb",
        ),
        preparation.patents,
    ),
    "turnout": Dataset(
        "Percent turnout in 47 US states over 24 presidential elections, 1920-2012. "
        "Nine adopt election-day registration (policy_edr).",
        "Xu (2017) and Springer (2014), from the R package fect.",
        ("abb", "year"),
        1128,
        "turnout.csv",
        Download(
            "xuyiqing/fect",
            "e4971957cbf32bf8f8d11b57085eb6bd366e187f",
            "data/turnout.rda",
            "f4a73077a45d0e1b81994a0b39a1770b9199930dba375ebe64e99a8ecbd48790",
        ),
        preparation.turnout,
    ),
    "prop99": Dataset(
        "Cigarette packs sold a head in 39 US states, 1970-2000. California is treated "
        "by Proposition 99 from 1989.",
        "Abadie, Diamond and Hainmueller (2010), from the R package synthdid.",
        ("State", "Year"),
        1209,
        "prop99.csv",
        Download(
            "synth-inference/synthdid",
            "70c1ce3eac58e28c30b67435ca377bb48baa9b8a",
            "data/california_prop99.csv",
            "550d24c2f743507d097692d181bdbbf36c6168a39a0b6fc831cc89d98082f7de",
        ),
        preparation.prop99,
    ),
}
