"""Every public call, in small scripts. Each takes a folder to write in, and returns its results."""

import io

import jax
import numpy as np
import pandas as pd

import jaxcop as jc

A, B, C = np.random.default_rng(0).normal(size=(3, 300))
X = np.digitize(A + B, [-1, 1])
TABLE = pd.DataFrame({"x": X, "a": A, "c": A + C})
U = np.array([0.1, 0.5, 0.8])
STUDY = """
format_version = 1
families = ["gaussian"]

[[models]]
kind = "ordinal_regression"
link = "logit"
margin = { law = "normal", loc = { grid = [0, 1] }, scale = 1 }
slope = { grid = [-2, 0.5] }
intercepts = [-1, 1.5]
"""


def mixture(point=(1.5,)):
    return jc.Mixture([0.4, 0.6], jc.Normal(point[0] * np.array([0, 1])))


def extents(drawn):
    """Render a plot, and return the limits that its data gave its axes."""
    figure = np.ravel(drawn)[0].figure
    figure.savefig(io.BytesIO(), dpi=20)
    return [ax.axis() for ax in figure.axes]


def functions_of(copula):
    return [getattr(copula, name)(U, 0.3) for name in ("cdf", "pdf", "hfunc1", "hfunc2")] + [
        copula.sample(0, 5),
        copula.log_prob(*jc.places(X, A)),
        jc.conditional_cdf(copula, 0.2, 0.6, U),
        jc.conditional_quantile(copula, 0.2, 0.6, U),
    ]


def copulas(_):
    copula = jc.Copula.from_json(jc.Copula.from_tau("gumbel", 0.4).to_json())
    return [
        *functions_of(copula),
        copula.logpdf(U, 0.3),
        copula.log_cell(0.05, U, 0.3),
        copula.hinv1(0.3, U),
        copula.hinv2(U, 0.3),
        copula.tau(),
        copula.spearman(),
        copula.tail_dependence(),
        copula.to_vinecopulib_json(),
        extents(jc.plot_copula(copula)),
    ]


def splines(_):
    spline = jc.SplineCopula.from_json(jc.SplineCopula.from_mixed(X, A).to_json())
    own = [spline.logpdf(U, 0.3), spline.log_cell(0.05, U, 0.3), spline.hinv2(U, 0.3)]
    return [*functions_of(spline), *own]


def empirical_betas(_):
    return [functions_of(jc.EmpiricalBeta.from_mixed(X, A)), jc.latent_scores(X, A)]


def laws(_):
    each = [
        jc.Normal(),
        jc.Logistic(),
        jc.Laplace(),
        jc.ExtremeValue(),
        jc.StudentT(4),
        jc.SkewNormal(2),
        jc.LogGamma(3),
        jc.CustomLaw(lambda z: -(z**4)),
    ]
    return [(law.cdf(U), law.logpdf(U)) for law in each]


def projections(_):
    with jc.compute_on("cpu"):
        projection = jc.project(mixture(), "gaussian")
    copula = projection.copula()
    return [
        projection.to_frame(),
        projection.winners(),
        jc.kl_divergence(mixture(), copula),
        jc.model_misfit(mixture(), copula),
        extents(jc.plot_model(mixture(), copula)),
    ]


def models(_):
    regression = jc.OrdinalRegression(jc.Normal(), 1.0, [-1, 1], "logit")
    joined = jc.CopulaModel(jc.Copula("gumbel", 2), [0.3, 0.7])
    return [(model.sample(0, 5), model.shares) for model in (mixture(), regression, joined)]


def own_models(_):
    conditional = jc.ConditionalModel(jc.Normal(), lambda y, b: b * y * np.arange(3), b=[0.5, 1])
    table = jc.TableModel([[0.3, 0.2], [0.1, 0.4]])
    return [(model.sample(0, 5), model.predict_proba([0, 1])) for model in (conditional, table)]


def vine_projections(_):
    predictors = jc.Predictors({"x0": jc.Normal(), "x1": jc.Normal()}, 0.4)
    regression = jc.Regression(predictors, lambda x: x["x0"] * (1 + x["x1"] / 2), "logit", [0])
    classes = jc.Discriminant([0.4, 0.6], [[0, 0], [1, 1]], np.eye(2))
    result = jc.project_vine(regression, "gaussian")
    x = predictors.sample(0, 5)
    return [
        [
            (own.sample(0, 5), own.predict_proba(x), own.log_prob(x, 1), own.cdf(x, 0))
            for own in (regression, classes)
        ],
        result.to_frame(),
        result.edges(),
        result.misfit()["kl"].sum(),
        extents(result.plot_misfit()),
    ]


def minima(_):
    return jc.minimum_kl(mixture(), "gaussian")


def maxima(_):
    return jc.maximum_likelihood(*jc.places(X, A), "gaussian")


def explorations(_):
    box = [0.5], [3]
    worst = jc.worst_case(mixture, *box, "independence", starts=2, steps=3, nodes=32)
    boundary = jc.kl_boundary(mixture, *box, "independence", 0.2, starts=2, nodes=32)
    return [worst.point, worst.kl, boundary["kl"]]


def fits(folder):
    result = jc.fit(X, A, "gaussian,independence")
    read = jc.FitResult.from_json(result.to_json())
    return [
        result.to_frame(),
        result.copula().params,
        read.predict_proba(U),
        read.quantile(U),
        read.simulate(5),
        result.vuong("gaussian", "independence"),
        result.held_out(folds=2),
        result.qq().to_frame(),
        result.adequacy(replicates=19).p_value,
        extents(result.plot_qq()),
        extents(result.plot_normal_scores()),
        result.report(folder, replicates=19).name,
    ]


def fits_with_a_law_as_margin(_):
    return jc.fit(X, A, "gaussian", margin="normal").to_frame()


def other_fits(_):
    many = jc.fit_many([X, X], [A, B], "gaussian")
    uniforms = jc.Copula("gaussian", 0.5).sample(0, 100).T
    return [
        many.to_frame(),
        many.winners(),
        many.best_families(),
        many.copula(1).params,
        jc.fit_uniforms(*uniforms, families="gaussian").to_frame(),
        jc.polyserial(X, A).rho,
        jc.polychoric(X, A > 0).rho,
        jc.estimation_risk(mixture(), 100, ["gaussian"], replicates=2).to_frame(),
    ]


def diagnostics(_):
    copula = jc.Copula("gaussian", 0.7)
    qq = jc.conditional_qq(X, A, copula)
    return [
        jc.adequacy(X, A, copula, replicates=19).to_frame(),
        qq.to_frame(),
        extents(jc.plot_qq(qq)),
        extents(jc.plot_normal_scores(X, A, copula)),
    ]


def screenings(folder):
    TABLE.to_csv(folder / "table.csv", index=False)
    screening = jc.screen(jc.read_table(folder / "table.csv"), "gaussian")
    return [
        screening.to_frame(),
        screening.qq("x", "a").to_frame(),
        extents(jc.plot_correlations(screening.correlations)),
        extents(jc.plot_tree(screening.tree)),
    ]


def surveys(_):
    design = {
        "sampling_weights": np.exp(C / 3),
        "strata": np.arange(300) % 3,
        "clusters": np.arange(300) % 30,
    }
    found = jc.correlations(TABLE, **design)
    fitted = jc.fit(X, A, "gaussian", **design)
    return [
        found.to_frame(),
        found.covariance(),
        found.positive_definite().matrix,
        fitted.to_frame(),
        fitted.adequacy(replicates=19).to_frame(),
    ]


def vines(folder):
    vine = jc.fit_vine(TABLE, "a", "gaussian")
    read = jc.Vine.from_json(vine.to_json())
    gaps = {
        name: np.where(np.arange(3) == i, np.nan, TABLE[name][:3]) for i, name in enumerate(TABLE)
    }
    rows = TABLE[:5]
    return [
        vine.to_frame(),
        vine.copula("x", "a").params,
        vine.check(),
        vine.to_vinecopulib_json(),
        vine.uniforms(rows),
        vine.simulate(3, given={"a": 0.5}),
        vine.impute(gaps, draws=1),
        vine.log_score(gaps),
        vine.cross_validate(2),
        extents(vine.plot_effects()),
        jc.VineRegressor("gaussian").fit(A[:, None], X).predict([[0.5], [np.nan]]),
        jc.VineClassifier("gaussian").fit(A[:, None], X > 0).predict_proba([[0.5]]),
        [read.logpdf(rows), read.mean(rows), read.cdf(rows), read.quantile(rows, U)],
        read.simulate(5),
        jc.fit_vine(TABLE, "x", "gaussian").predict_proba(rows),
        jc.fit_vine(TABLE, "a", "spline", nominal="x", margins={"a": "normal"}).quantile(rows, U),
        extents(vine.plot_tree()),
        extents(vine.plot_edge("x", "a")),
        vine.report(folder).name,
    ]


def sweeps(folder):
    jc.enable_compile_cache()
    (folder / "study.toml").write_text(STUDY)
    jc.sweep(jc.Study.from_toml(folder / "study.toml"), folder / "out")
    result = jc.Sweep(folder / "out")
    result.write_csv()
    winners = result.winners()
    return [
        result.to_frame(),
        result.summary(),
        extents(jc.plot_sweep(winners)),
        extents(jc.plot_map(winners, "slope", "margin_loc")),
    ]


def registered_families(_):
    jc.register_family("fgm", lambda u, v, a: u * v * (1 + a * (1 - u) * (1 - v)), {"a": (-1, 1)})
    return jc.project(mixture((0.3,)), "fgm_0").to_frame()


# Those of one row share a process.
SCRIPTS = [
    [copulas, splines, empirical_betas],
    [laws, models, own_models, vine_projections],
    [minima],
    [maxima],
    [projections, explorations, registered_families],
    [fits_with_a_law_as_margin],
    [fits, diagnostics, other_fits],
    [screenings, surveys, vines],
    [sweeps],
]


def results_of(scripts, folder):
    """A flat list of arrays, which can leave the process."""

    def columns(result):
        is_table = isinstance(result, pd.DataFrame)
        return [column.tolist() for _, column in result.items()] if is_table else result

    results = [script(folder) for script in scripts]
    return list(map(np.asarray, jax.tree.leaves(jax.tree.map(columns, results))))
