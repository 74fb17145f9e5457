"""The JSON of a vine."""

from typing import Annotated, Self, TypeAlias

import pandas as pd
from pydantic import Field, NonNegativeFloat, model_validator

from jaxcop.api.stored import StoredStatus
from jaxcop.api.vine import Vine
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.registry import get_family
from jaxcop.copulas.stored import Rotation
from jaxcop.pairs.spline.copula import SPLINE
from jaxcop.pairs.stored_margin import StoredMargin
from jaxcop.runtime.schema import Count, Stored, Versioned, blaming, require
from jaxcop.vines.edges import EdgeCopula, is_independence
from jaxcop.vines.spline.copula import EdgeSpline
from jaxcop.vines.spline.stored import StoredEdgeSpline
from jaxcop.vines.structure import Edge, require_regular

# Kendall's tau or a tail coefficient, which is computed and so may pass its bounds by rounding.
_Measure: TypeAlias = Annotated[float, Field(ge=-1.001, le=1.001)]
_BEFORE_FORMAT_3 = {
    "predictor_count": None,
    "widening": 1.0,
    "blending": 0.0,
    "imputation_widening": 1.0,
    "design_effect": 1.0,
    "weighted": False,
    "complete_rows": True,
}


class _Edge(Stored):
    """A row of a vine's table."""

    tree: Count
    first: str
    second: str
    given: list[str]
    family: str
    rotation: Rotation
    params: list[float]
    tau: _Measure
    lower_tail: _Measure
    upper_tail: _Measure
    loglik: float
    status: StoredStatus
    edf: NonNegativeFloat
    n: Count
    spline: StoredEdgeSpline | None

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(self.first != self.second, "second", "differ from first")
        distinct = len({self.first, self.second, *self.given}) == len(self.given) + 2
        require(distinct, "given", "name other variables, each once")
        require(self.tree == len(self.given) + 1, "tree", "be one more than the variables in given")
        if self.spline is not None:
            plain = (self.family, self.rotation, self.params) == (SPLINE, 0, [])
            require(plain, "spline", "be null for a family")
            return self
        with blaming("family"):
            get_family(self.family)
        with blaming("params"):
            self.load()
        require(self.edf >= len(self.params), "edf", "count at least the params")
        return self

    def load(self) -> EdgeCopula:
        return (
            self.spline.load(self.edf)
            if self.spline
            else Copula(self.family, self.params, self.rotation)
        )


def _upgraded_edge(fields: object, n: object) -> object:
    if not isinstance(fields, dict):
        return fields
    params = fields.get("params")
    return fields | {"edf": len(params) if isinstance(params, list) else 0, "n": n, "spline": None}


class StoredVine(Versioned):
    VERSION = 3

    response: str | None
    n: Count
    dropped: Count
    notes: list[str]
    predictor_count: Count | None  # None for one in each tree
    widening: float = Field(ge=1)
    blending: float = Field(ge=0, lt=1)
    imputation_widening: float = Field(ge=1)
    design_effect: float = Field(gt=0.999)
    weighted: bool
    complete_rows: bool
    variables: list[StoredMargin] = Field(min_length=2)
    edges: list[_Edge] = Field(min_length=1)

    @staticmethod
    def of(vine: Vine) -> "StoredVine":
        splines = [
            StoredEdgeSpline.of(own) if isinstance(own, EdgeSpline) else None
            for own in vine._copulas.values()
        ]
        return StoredVine(
            format_version=StoredVine.VERSION,
            response=vine.response,
            n=vine.n,
            dropped=vine.dropped,
            notes=vine.notes,
            predictor_count=vine._predictor_count,
            widening=vine.widening,
            blending=vine.blending,
            imputation_widening=vine.imputation_widening,
            design_effect=vine.design_effect,
            weighted=vine._weighted,
            complete_rows=vine._complete_rows,
            variables=list(map(StoredMargin.of, vine._variables)),
            edges=vine.to_frame().assign(spline=splines).to_dict("records"),
        )

    @model_validator(mode="before")
    @classmethod
    def _upgrade(cls, fields: dict[str, object]) -> dict[str, object]:
        """Before format 3 all edges had the same rows. In format 1, a variable is a margin beside its missing codes."""
        version, variables, edges = map(fields.get, ("format_version", "variables", "edges"))
        if version in (1, 2) and isinstance(edges, list):
            edges = [_upgraded_edge(own, fields.get("n")) for own in edges]
            fields = fields | _BEFORE_FORMAT_3 | {"edges": edges}
        if version != 1 or not isinstance(variables, list):
            return fields
        margins = []
        for i, own in enumerate(variables):
            is_whole = isinstance(own, dict) and isinstance(own.get("margin"), dict)
            require(is_whole, f"variables[{i}].margin", "be given in format 1")
            margins.append(StoredMargin.upgraded(own["margin"] | {"missing": own.get("missing")}))
        return fields | {"variables": margins}

    @model_validator(mode="after")
    def _check(self) -> Self:
        number = {margin.name: i for i, margin in enumerate(self.variables)}
        for i, margin in enumerate(self.variables):
            path = f"variables[{i}]"
            require(number[margin.name] == i, f"{path}.name", "be that of no other variable")
            total = sum(margin.rows)
            counted = total == self.n if self.complete_rows else total <= self.n
            require(counted, f"{path}.rows", "add up to n, less any that lack a value")
            margin.require_merges(path)

        named = self.response is None or self.response in number
        require(named, "response", f"name one of the variables, not {self.response!r}")
        edges = self._edges()
        with blaming("edges"):
            require_regular(
                edges, len(number), None if self.response is None else number[self.response]
            )
        for i, edge in enumerate(self.edges):
            require(edge.n <= self.n, f"edges[{i}].n", "be at most n")
        self._check_predictors()
        return self

    def _check_predictors(self) -> None:
        if self.predictor_count is None:
            return
        own = [edge for edge in self.edges if self.response in (edge.first, edge.second)]
        idle = all(is_independence(edge.load()) for edge in own[self.predictor_count :])
        rule = "count the response's edges up to the last that is not independent"
        require(idle and self.predictor_count <= len(own), "predictor_count", rule)

    def _edges(self) -> list[Edge]:
        number = {margin.name: i for i, margin in enumerate(self.variables)}

        def find(name: str, path: str) -> int:
            require(name in number, path, f"name one of the variables, not {name!r}")
            return number[name]

        return [
            Edge(
                find(edge.first, f"edges[{i}].first"),
                find(edge.second, f"edges[{i}].second"),
                frozenset(find(name, f"edges[{i}].given") for name in edge.given),
            )
            for i, edge in enumerate(self.edges)
        ]

    def load(self) -> Vine:
        copulas = [edge.load() for edge in self.edges]
        frame = pd.DataFrame([edge.model_dump(exclude={"spline"}) for edge in self.edges])
        return Vine(
            frame,
            response=self.response,
            n=self.n,
            dropped=self.dropped,
            notes=self.notes,
            design_effect=self.design_effect,
            widening=self.widening,
            blending=self.blending,
            imputation_widening=self.imputation_widening,
            _predictor_count=self.predictor_count,
            _complete_rows=self.complete_rows,
            _weighted=self.weighted,
            _variables=[margin.load() for margin in self.variables],
            _copulas=dict(zip(self._edges(), copulas, strict=True)),
            _values=None,
        )
