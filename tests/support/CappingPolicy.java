import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Imitates managed services. A topic's name says which rules apply to it. */
public class CappingPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata topic) {
        Map<String, String> settings = topic.configs();
        boolean basic = topic.topic().startsWith("basic");
        int cap = basic ? 1048588 : topic.topic().startsWith("capped") ? 8388608 : Integer.MAX_VALUE;
        if (Integer.parseInt(settings.getOrDefault("max.message.bytes", "0")) > cap) {
            throw new PolicyViolationException("max.message.bytes is at most " + cap);
        }
        if (basic && (settings.containsKey("cleanup.policy") || settings.containsKey("retention.ms"))) {
            throw new PolicyViolationException("only the default retention is offered");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
