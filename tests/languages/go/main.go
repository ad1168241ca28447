// A program on the client that openapi-generator makes. It needs a server at WIDECOV_URL.
package main

import (
	"context"
	"encoding/json"
	"log"
	"os"
	"time"

	api "github.com/GIT_USER_ID/GIT_REPO_ID"
)

func must[T any](value T, _ any, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	configuration := api.NewConfiguration()
	configuration.Servers = api.ServerConfigurations{{URL: os.Getenv("WIDECOV_URL")}}
	client, ctx := api.NewAPIClient(configuration), context.Background()

	request := api.NewEstimateRequest([][]float64{
		{2.0, -0.4, 0.1, 1.2}, {0.5, 0.2, 0.8, 0.4}, {-0.9, 1.0, 0.7, -1.3},
	})
	request.SetMethod("oas")
	estimate := must(client.EstimatesAPI.Estimate(ctx).EstimateRequest(*request).Execute())

	study := api.NewStudyRequest()
	study.SetP([]int64{20})
	study.SetN([]int64{10, 15})
	study.SetPopulation(*api.NewPopulation("spiked"))
	study.SetMethods([]api.StudyMethod{*api.NewStudyMethod("qis")})
	study.SetTrials(3)
	study.SetSeed(1<<62 + 1)
	job := must(client.SimulationsAPI.CreateSimulation(ctx).StudyRequest(*study).Execute())
	for job.Status == "queued" || job.Status == "running" {
		time.Sleep(100 * time.Millisecond)
		job = must(client.SimulationsAPI.GetSimulation(ctx, job.Id).Execute())
	}

	var risks []float64
	for _, row := range job.Results {
		risks = append(risks, row.GetMean())
	}
	json.NewEncoder(os.Stdout).Encode(map[string]any{"precision": estimate.Precision, "risks": risks})
}
