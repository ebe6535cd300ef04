import static java.nio.charset.StandardCharsets.ISO_8859_1;

import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.JsonToken;
import java.io.IOException;
import java.io.Serializable;
import java.io.UncheckedIOException;
import java.util.Arrays;
import java.util.HashMap;
import java.util.Map;
import java.util.function.Consumer;

/** A run's arguments, and the work on one record, which is the same in every engine: on bytes, with no regular expression. */
public record Work(String job, String brokers, String group, String input, String output, int intervalMs)
    implements Serializable {
  public static final int WINDOW_MS = 4000;
  public static final int SLIDE_MS = 2000;
  public static final int TOP = 10;
  private static final JsonFactory JSON = new JsonFactory();

  public static Work of(String[] args) {
    return new Work(args[0], args[1], args[2], args[3], args[4], args.length > 5 ? Integer.parseInt(args[5]) : 1000);
  }

  /** Large polls. */
  public Map<String, String> consumerSettings() {
    return new HashMap<>(Map.of(
        "bootstrap.servers", brokers,
        "isolation.level", "read_committed",
        "max.poll.records", "20000",
        "max.partition.fetch.bytes", "4194304",
        "receive.buffer.bytes", "4194304"));
  }

  /** Large batches, with the compression that Weir uses. */
  public Map<String, String> producerSettings() {
    return new HashMap<>(Map.of(
        "bootstrap.servers", brokers,
        "compression.type", "lz4",
        "batch.size", "524288",
        "linger.ms", Integer.toString(intervalMs / 20),
        "send.buffer.bytes", "4194304"));
  }

  public static String text(byte[] bytes) {
    return new String(bytes, ISO_8859_1);
  }

  public static byte[] bytes(Object value) {
    return value.toString().getBytes(ISO_8859_1);
  }

  public static void words(byte[] line, Consumer<String> each) {
    int start = 0;
    for (int at = 0; at <= line.length; at++) {
      if (at == line.length || (line[at] & 0xff) <= ' ') {
        if (at > start) {
          each.accept(new String(line, start, at - start, ISO_8859_1));
        }
        start = at + 1;
      }
    }
  }

  /** From time|host|method|path|status|..., the key host and the value time,method,path,status. */
  public static byte[][] clean(byte[] line) {
    int time = bar(line, 0);
    int host = bar(line, time + 1);
    int method = bar(line, host + 1);
    int path = bar(line, method + 1);
    int end = bar(line, path + 1);
    int cut = host - time;
    byte[] value = new byte[end - cut];
    System.arraycopy(line, 0, value, 0, time);
    System.arraycopy(line, host, value, time, end - host);
    value[time] = value[method - cut] = value[path - cut] = ',';
    return new byte[][] {Arrays.copyOfRange(line, time + 1, host), value};
  }

  private static int bar(byte[] line, int from) {
    while (line[from] != '|') {
      from++;
    }
    return from;
  }

  /** Builds no tree, and stops at the field. */
  public static boolean isError(byte[] json) {
    try (JsonParser parser = JSON.createParser(json)) {
      parser.nextToken();
      for (String name; (name = parser.nextFieldName()) != null; parser.skipChildren()) {
        JsonToken value = parser.nextToken();
        if (name.equals("level")) {
          return value == JsonToken.VALUE_STRING && parser.getText().equals("error");
        }
      }
      return false;
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }
}
