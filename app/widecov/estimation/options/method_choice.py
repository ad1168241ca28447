"""A method with its parameters, as the options of a request or a study name it."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, create_model

from widecov.core.estimators import METHODS, PARAMETERS, build_method, methods_taking
from widecov.core.losses import STUDY_LOSSES
from widecov.core.method import Method
from widecov.estimation.options.parsing import NOT_BOOLEAN, OptionsModel
from widecov.vocabulary.arrays import KNOWLEDGE_ARRAYS

if TYPE_CHECKING:
    MethodName = str
    LossName = str
    KnowledgeName = str
else:
    MethodName = Literal[*METHODS]
    LossName = Literal[*STUDY_LOSSES]
    KnowledgeName = Literal[*KNOWLEDGE_ARRAYS]


def _parameter_fields() -> dict[str, Any]:
    """Return one optional pydantic field for each parameter of any registered method."""
    fields = {}
    for name, parameter in PARAMETERS.items():
        kind: Any = parameter.type
        least, most = (parameter.metadata.get(end) for end in ("minimum", "maximum"))
        if int in get_args(kind):
            kind = Annotated[int, Field(ge=least, le=2**31 - 1), NOT_BOOLEAN]
        elif float in (kind, *get_args(kind)):
            kind = Annotated[float, Field(ge=least, le=most), NOT_BOOLEAN]
        methods = " and ".join(f"`{method}`" for method in methods_taking(name))
        usual = "" if parameter.default is None else f", where the default is `{parameter.default}`"
        description = f"{parameter.metadata['description']} Only for {methods}{usual}."
        fields[name] = (kind | None, Field(None, description=description))
    return fields


if TYPE_CHECKING:

    class _Parameters(OptionsModel): ...

else:
    _Parameters = create_model("MethodParameters", __base__=OptionsModel, **_parameter_fields())


class MethodOptions(_Parameters):
    """A method with its parameters, and the treatments that go with it in any request."""

    method: MethodName
    standardize: bool = Field(
        False,
        description="Divide each variable by its standard deviation before estimating, and scale "
        "the estimate back afterwards.",
    )

    robust: bool | None = Field(
        None,
        description="Even out heavy tails, by dividing each sample by its own size. It also "
        "limits the effect of a few wild samples. False when absent.",
    )

    def build(self, **overrides: Any) -> Method:
        """Return the chosen `Method`. Raises if a parameter is one that it does not use."""
        given = {name: getattr(self, name) for name in PARAMETERS}
        return build_method(self.method, **given | overrides)

    @property
    def label(self) -> str:
        """The method's name with the parameters that were given, such as `factor(rank=3)`."""
        given = self.model_dump(exclude={"method"}, exclude_defaults=True)
        shown = ", ".join(f"{key}={_as_written(value)}" for key, value in given.items())
        return f"{self.method}({shown})" if shown else self.method


def _as_written(value: Any) -> str:
    """Return a parameter's value as a label shows it, with a + between the items of a list."""
    return "+".join(value) or "false" if isinstance(value, list) else str(value).lower()


HalfLife = Annotated[float, Field(gt=0), NOT_BOOLEAN]


class MethodChoice(MethodOptions):
    """A method of a comparison, with its parameters and any treatments of its own."""

    half_life: HalfLife | None = Field(
        None,
        description="This method's own half-life, in samples. A training row's age is its "
        "distance from the block that is held out, counting any rows that were dropped. When "
        "absent, the comparison's `half_life` applies, or else equal weights.",
    )
    knowledge: bool | list[KnowledgeName] | None = Field(
        None,
        description="Which of `prior`, `coordinates` and `exposures` this method is given: a "
        "list, or false for none. When absent or true, it gets all that were sent and that it can "
        "use.",
    )


def _named(value: Any) -> Any:
    """Expand a method's name to {"method": name}, and leave any other value as it is."""
    return {"method": value} if isinstance(value, str) else value


def name_or(choice: type[MethodOptions]) -> BeforeValidator:
    """Return a validator that accepts a method's name alone in place of a whole `choice`."""
    return BeforeValidator(_named, json_schema_input_type=MethodName | choice)
