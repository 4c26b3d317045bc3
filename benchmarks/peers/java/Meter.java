import com.sun.management.OperatingSystemMXBean;
import java.lang.management.ManagementFactory;

/** A stopwatch for the processor time of the whole JVM, and for wall time. */
final class Meter {
  private final OperatingSystemMXBean system =
      ManagementFactory.getPlatformMXBean(OperatingSystemMXBean.class);
  private boolean running;
  private long cpuNs;
  private long wallNs;

  synchronized void start() {
    if (!running) {
      running = true;
      cpuNs -= system.getProcessCpuTime();
      wallNs -= System.nanoTime();
    }
  }

  synchronized void stop() {
    running = false;
    cpuNs += system.getProcessCpuTime();
    wallNs += System.nanoTime();
  }

  /** The line that the benchmark reads. */
  void print(long counted) {
    System.out.println("counted " + counted + " " + cpuNs / 1e9 + " " + wallNs / 1e9);
  }
}
