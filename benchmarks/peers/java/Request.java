import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.JsonToken;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.time.Instant;
import java.time.LocalDate;

/** The three fields of a web log record that the job needs. */
record Request(String tenant, String url, long timeMs) {
  static final long WINDOW_MS = 300_000;
  /** DataSketches fills three quarters of its map: 192 counters. */
  static final int MAP_SIZE = 256;

  private static final JsonFactory JSON = new JsonFactory();

  /** Streaming is a little faster than data-binding. */
  static Request parse(byte[] value) {
    String tenant = null;
    String url = null;
    String time = null;
    try (JsonParser parser = JSON.createParser(value)) {
      parser.nextToken();
      for (String name; (name = parser.nextFieldName()) != null; ) {
        switch (name) {
          case "tenant" -> tenant = parser.nextTextValue();
          case "time" -> time = parser.nextTextValue();
          case "http" -> url = url(parser);
          default -> skip(parser);
        }
      }
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
    return new Request(tenant, url, epochMs(time));
  }

  private static String url(JsonParser parser) throws IOException {
    String url = null;
    if (parser.nextToken() == JsonToken.START_OBJECT) {
      for (String name; (name = parser.nextFieldName()) != null; ) {
        if (name.equals("url")) {
          url = parser.nextTextValue();
        } else {
          skip(parser);
        }
      }
    }
    return url;
  }

  private static void skip(JsonParser parser) throws IOException {
    parser.nextToken();
    parser.skipChildren();
  }

  /** Instant.parse would take a third of the job, so the usual spelling is read by position. */
  private static long epochMs(String time) {
    if (time.length() != 24 || time.charAt(23) != 'Z') {
      return Instant.parse(time).toEpochMilli();
    }
    long day = LocalDate.of(part(time, 0, 4), part(time, 5, 7), part(time, 8, 10)).toEpochDay();
    long minute = (day * 24 + part(time, 11, 13)) * 60 + part(time, 14, 16);
    return (minute * 60 + part(time, 17, 19)) * 1000 + part(time, 20, 23);
  }

  private static int part(String text, int start, int end) {
    return Integer.parseInt(text, start, end, 10);
  }
}
