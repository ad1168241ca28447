// A precision matrix with nothing but the JDK: java examples/Precision.java

import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Arrays;

public class Precision {
  public static void main(String[] arguments) throws Exception {
    String url = System.getenv().getOrDefault("WIDECOV_URL", "http://127.0.0.1:8000");
    double[][] data = {{2.0, -0.4, 0.1, 1.2}, {0.5, 0.2, 0.8, 0.4}, {-0.9, 1.0, 0.7, -1.3}};
    int n = data.length, p = data[0].length;

    // Java's buffers are big-endian unless told otherwise.
    ByteBuffer body = ByteBuffer.allocate(8 * n * p).order(ByteOrder.LITTLE_ENDIAN);
    for (double[] row : data) for (double value : row) body.putDouble(value);

    String query = "?method=oas&outputs=precision&format=raw&shape=" + n + "," + p;
    HttpRequest request =
        HttpRequest.newBuilder(URI.create(url + "/v1/estimate" + query))
            .POST(HttpRequest.BodyPublishers.ofByteArray(body.array()))
            .build();
    HttpResponse<byte[]> reply =
        HttpClient.newHttpClient().send(request, HttpResponse.BodyHandlers.ofByteArray());
    if (reply.statusCode() != 200) throw new RuntimeException(new String(reply.body()));

    double[] precision = new double[p * p];
    ByteBuffer.wrap(reply.body()).order(ByteOrder.LITTLE_ENDIAN).asDoubleBuffer().get(precision);
    System.out.println(Arrays.toString(precision));
  }
}
