"""What a user would write instead: FastAPI, pydantic lists in and out, and scikit-learn."""

import sys

import numpy as np
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel
from sklearn.covariance import LedoitWolf

app = FastAPI()


class Request(BaseModel):
    data: list[list[float]]


class Reply(BaseModel):
    covariance: list[list[float]]
    precision: list[list[float]]


@app.post("/v1/estimate")
def estimate(request: Request) -> Reply:
    fitted = LedoitWolf().fit(np.array(request.data))
    return Reply(covariance=fitted.covariance_.tolist(), precision=fitted.precision_.tolist())


@app.get("/healthz")
def health() -> bool:
    return True


if __name__ == "__main__":
    uvicorn.run(app, port=int(sys.argv[-1]), access_log=False)
