// A program on the client that openapi-generator makes. It needs a server at WIDECOV_URL.

import java.util.List;
import java.util.Map;
import org.openapitools.client.ApiClient;
import org.openapitools.client.api.EstimatesApi;
import org.openapitools.client.api.SimulationsApi;
import org.openapitools.client.model.*;

public class Generated {
  public static void main(String[] arguments) throws Exception {
    ApiClient client = new ApiClient();
    client.updateBaseUri(System.getenv("WIDECOV_URL"));

    EstimateRequest request =
        new EstimateRequest()
            .method(EstimateRequest.MethodEnum.OAS)
            .data(
                List.of(
                    List.of(2.0, -0.4, 0.1, 1.2),
                    List.of(0.5, 0.2, 0.8, 0.4),
                    List.of(-0.9, 1.0, 0.7, -1.3)));
    Estimate estimate =
        new EstimatesApi(client)
            .estimate(EstimatesApi.APIEstimateRequest.newBuilder().estimateRequest(request).build());

    StudyRequest study =
        new StudyRequest()
            .p(List.of(20L))
            .n(List.of(10L, 15L))
            .population(new Population().kind(Population.KindEnum.SPIKED))
            .methods(List.of(new StudyMethod().method(StudyMethod.MethodEnum.QIS)))
            .trials(3L)
            .seed((1L << 62) + 1);
    SimulationsApi simulations = new SimulationsApi(client);
    Job job = simulations.createSimulation(study, null);
    while (job.getFinishedAt() == null) {
      Thread.sleep(100);
      job = simulations.getSimulation(job.getId(), null);
    }

    List<Double> risks = job.getResults().stream().map(RiskRow::getMean).toList();
    Map<String, Object> found = Map.of("precision", estimate.getPrecision(), "risks", risks);
    System.out.println(client.getObjectMapper().writeValueAsString(found));
  }
}
